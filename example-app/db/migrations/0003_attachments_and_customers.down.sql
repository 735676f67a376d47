DROP TABLE "attachments";--> statement-breakpoint
DROP TABLE "customers";
